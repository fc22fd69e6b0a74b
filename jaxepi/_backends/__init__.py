"""What XLA needs to be told, to compile the same arithmetic well."""
