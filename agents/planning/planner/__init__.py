"""The planner's problem, as a sequence of games with tolls.

``tolled_games`` solves and checks one such game, ``toll_rounds`` iterates on the tolls to a local
optimum, and ``convexity`` tests whether that is a global one. If not, ``search`` tries further
``starts``. ``toll_tables`` puts the result in the form that a solution holds.
"""
