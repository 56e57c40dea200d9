"""Groups, the coordinator and their messages. Nothing here knows of files or sockets."""
