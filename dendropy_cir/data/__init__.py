"""Convert DendroPy objects and parsed records to frozen arrays, and back."""
