"""Studies on heads with motion, mixed borders and tissue that varies."""
