"""`dplq run`: the cloud and every site as processes on this host."""
