"""The methods side by side on one model, against a reference."""
