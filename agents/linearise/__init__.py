"""The equilibrium conditions as smooth systems, their derivatives, and Newton's linear systems.

``complementarity`` smooths the condition that only optimal actions are played, with a homotopy
parameter ε that is ``smoothing`` in the code. ``stage_derivative`` differentiates one stage's Q and
outflow in the mean field, and ``policy_derivative`` differentiates the policy and the values in Q.
Games with and without a horizon share these three. For a Box of actions, ``action_derivative``
takes the place of ``policy_derivative``. ``sequence_space`` builds on it the Jacobian of a
transition path around its steady state.

For a stationary game, ``stationary_system`` has the equations, ``stationary_jacobians`` their
derivative in μ, and ``schur`` solves the linear system of a Newton step.

For a game with a horizon, ``staged_system`` has the equations, and ``stage_jacobians`` each stage's
derivative in one of the ``coordinates``. ``riccati`` solves the linear system by block elimination.
Where the stages are too large for that, ``matrix_free`` solves it by GMRES on the backward and
forward sweeps of their ``direct_effects``.

``population_outputs`` sums a stage's derivative over its players, and ``externalities`` applies the
transpose of that to get a planner's tolls.

``features`` tests whether μ acts on a game through a single number, and ``discontinuities`` whether
the game jumps in μ.
"""
