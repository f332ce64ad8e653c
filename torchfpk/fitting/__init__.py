"""A model fitted to records: its likelihood by a Kalman filter, the search, and the forecast."""
