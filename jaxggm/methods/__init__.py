"""The fitting algorithms. One file is one method, and `registry` lists them."""
