"""Access security: who may read and write which fields."""
