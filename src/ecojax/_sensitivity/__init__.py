"""How results depend on parameters, and tests of claims about whole regions."""
