"""What a run leaves in its folder: figures, the report and the animation."""
