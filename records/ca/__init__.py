"""Channel Access: the server, and the one client that links, the archiver and the tools share."""
