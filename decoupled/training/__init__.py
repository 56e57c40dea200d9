"""Groups and the coordinator: state machines that turn messages into messages. No sockets."""
