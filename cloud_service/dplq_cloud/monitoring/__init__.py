"""What the cloud shows its operator: status, metrics, health and the live page's traces."""
