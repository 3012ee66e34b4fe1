g3 1 1 0	# problem box: the cheapest open box of volume 4, whose answer is 2 by 2 by 1
 3 2 1 1 0	# vars, constraints, objectives, ranges, eqns
 1 1	# nonlinear constraints, objectives
 0 0	# network constraints: nonlinear, linear
 3 3 3	# nonlinear vars in constraints, objectives, both
 0 0 0 1	# linear network variables; functions; arith, flags
 0 0 0 0 0	# discrete variables: binary, integer, nonlinear (b,c,o)
 5 3	# nonzeros in Jacobian, gradients
 6 6	# max name lengths: constraints, variables
 1 0 0 0 1	# common exprs: b,c,o,c1,o1
S0 1 priority
0 7
S4 1 scaling_factor
2 0.5
b
0 0.125 10
2 0.125
1 10
x3
0 3
1 2.5
2 1.5
d1
0 1.5
r
2 4
0 -1 6.25
V3 0 0
o2
v0
v1
C0
o2
v3
v2
C1
n0
V4 2 3
0 2
1 2
n0
O0 0
o54
3
v3
o2
v4
v2
n0
k2
2
4
J0 3
0 0
1 0
2 0
J1 2
0 1
1 1
G0 3
0 0
1 0
2 0
