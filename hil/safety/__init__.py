"""What keeps the rig safe, whichever software is in control."""
