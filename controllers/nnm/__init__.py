"""Our improved version of the controller of Sachtler et al. `nnm_paper` has it as published.

A nonlinear normal mode (NNM) is a family of periodic orbits of the unforced pendulum, one for each
energy. The controller keeps the pendulum on that family while it adds energy, until an orbit passes
close to upright:

    τ   = τ_M + τ_E
    τ_M = M·(−k_p·(q − q_d) − k_d·(q̇ − q̇_d))      with (q_d, q̇_d) on the orbit of energy E
    τ_E = α·tanh((E_des − E) / width)·M·q̇         with the largest α that the motors allow

`climb` has these laws and the state machine, and `improved` sets their gains.
"""
