"""Members that crash or blow up, and operators that ignore them."""
