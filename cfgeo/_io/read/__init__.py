"""Reading spatial tables as people save them."""
