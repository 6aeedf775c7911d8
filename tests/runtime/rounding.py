"""How closely a fit in another process must agree with the same fit in this one."""

# A graph that PyTensor has just compiled can differ in its last bit from the copy that another
# process reads from the cache. The finite differences of the exact score raise that to about 1e-11,
# in values of order one that may lie near zero.
ROUNDING = {"rtol": 1e-9, "atol": 1e-9}
