"""The distributions of the response. `family.Family` says what one must answer, and `names` lists them."""
