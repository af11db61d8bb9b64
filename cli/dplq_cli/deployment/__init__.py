"""`dplq deploy`: bundles, certificates, and files for orchestrators."""
