"""DendroPy objects and records to frozen arrays, and back."""
