"""Fleets: the terms and the masks, and the laws of a member and of the cloud. Studies and services share them."""
