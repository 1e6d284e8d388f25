"""The literature, as CUTEst cites it."""

BUCKLEY = "Buckley, Test functions for unconstrained minimization, Dalhousie TR 1989CS-3 (1989)"
BIGGS_HERNANDEZ = (
    "Bartholomew-Biggs and Hernandez, Some improvements to the subroutine OPALQP for dealing with "
    "large problems, Hatfield (1992)"
)
CGLT = (
    "Conn, Gould, Lescrenier and Toint, Performance of a multifrontal scheme for partially "
    "separable optimization, FUNDP report 88/4 (1988)"
)
DENNIS_SCHNABEL = (
    "Dennis and Schnabel, Numerical Methods for Unconstrained Optimization and Nonlinear "
    "Equations (1983)"
)
DIXON_MAANY = (
    "Dixon and Maany, A family of test problems with sparse Hessians for unconstrained "
    "optimization, Hatfield TR 206 (1988)"
)
FLETCHER = (
    "Fletcher, An optimal positive definite update for sparse Hessian matrices, "
    "Dundee report NA/145 (1992)"
)
GOULD = "Gould, contributed to CUTEst"
HIMMELBLAU = "Himmelblau, Applied Nonlinear Programming (1972)"
HOCK_SCHITTKOWSKI = "Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981)"
LANCELOT = "Conn, Gould and Toint, LANCELOT (1992)"
LESCRENIER = (
    "Lescrenier, Towards the use of supercomputers for large scale nonlinear partially separable "
    "optimization, FUNDP thesis (1989)"
)
LI = (
    "Li, The secant/finite difference algorithm for solving sparse nonlinear systems of "
    "equations (1990)"
)
LMV = (
    "Luksan, Matonoha and Vlcek, Modified CUTE problems for sparse unconstrained optimization, "
    "ICS AS CR report 1081"
)
MGH = "More, Garbow and Hillstrom, Testing unconstrained optimization software, TOMS 7 (1981)"
MORE_TORALDO = (
    "More and Toraldo, On the solution of large quadratic programming problems with bound "
    "constraints, SIAM J. Optim. 1 (1991)"
)
NASH = "Nash, Newton-type minimization via the Lanczos process, SIAM J. Numer. Anal. 21 (1984)"
OPTIMA = "The OPTIMA user manual, issue 8, Hatfield (1989)"
OREN = "Oren, Self-scaling variable metric algorithms, part II, Management Science 20 (1974)"
PSPMIN = (
    "Toint, Test problems for partially separable optimization and results for the routine "
    "PSPMIN, FUNDP report 83/4 (1983)"
)
SHANNO = "Shanno, On variable metric methods for sparse Hessians II, Arizona MIS report 27 (1978)"
SISSER = (
    "Sisser, Elimination of bounds in optimization problems by transforming variables, "
    "Mathematical Programming 20 (1981)"
)
TOINT = "Toint, contributed to CUTEst"
XIAO_ZHOU = (
    "Xiao and Zhou, Non-monotone trust region methods with curvilinear path in unconstrained "
    "optimization, Computing 48 (1992)"
)
