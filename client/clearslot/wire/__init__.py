"""The bodies of requests and answers. The service and the client share these definitions."""
