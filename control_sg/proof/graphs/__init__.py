"""What follows from proved constraints: graphs, their connections, and their separation."""
