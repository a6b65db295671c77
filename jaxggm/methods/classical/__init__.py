"""The four unaccelerated forms of iterative proportional scaling, as the papers give them."""
