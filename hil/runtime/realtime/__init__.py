"""The processes of a real-time run, and what passes between them."""
