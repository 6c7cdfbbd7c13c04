"""What all pictures and files share. Each analysis has its own in its folder."""
