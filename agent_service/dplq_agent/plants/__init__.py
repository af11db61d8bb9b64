"""Plant drivers and their supervision. Nothing here can reach the cloud."""
