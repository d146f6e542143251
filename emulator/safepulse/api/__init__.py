"""`plan`, `follow`, `estimate` and `rehearse`, as Python and the command line both call them."""
