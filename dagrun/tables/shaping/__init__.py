"""What happens to rows between the read and the write. Each stage is a view over the last."""
