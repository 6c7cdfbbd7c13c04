"""The chains that sample the clock's posterior, or its prior alone."""
