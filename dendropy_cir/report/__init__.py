"""Results as files: JSON, tables and annotated trees."""
