"""How closely a fit in another process must agree with the same fit in this one."""

# A graph that PyTensor has just compiled can differ in its last bit from the copy that another
# process reads from the cache. Estimates then differ by about 1e-14.
ROUNDING = {"rtol": 1e-9, "atol": 1e-12}
