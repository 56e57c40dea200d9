"""Links over ZeroMQ."""
