"""Alarms and true values for the site's owner. The connection to the cloud can't reach them."""
