"""What a site with local feedback does on each tick. `law.py` puts the parts together."""
