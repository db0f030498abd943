"""Loop tests, their results, and the searches over them."""
