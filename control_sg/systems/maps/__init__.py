"""Static maps: sectors, known maps, and their connections to a linear plant."""
