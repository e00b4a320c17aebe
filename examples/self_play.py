"""Let 100 players train one PPO policy against each other."""

from stable_baselines3 import PPO

import agents
from mfg_env import NPlayerEnv, make_game, simulate

game = make_game("malware")
env = agents.SharedPolicyVecEnv(NPlayerEnv(game, n_players=100))
model = PPO("MlpPolicy", env, gamma=game.discount, n_steps=20, batch_size=500, seed=0, device="cpu")
model.learn(100_000)

mu = simulate(game, model, n_players=10**6, seed=0).measure(-1)
print(f"exploitability: {agents.exploitability(game, model, mu):.4f}")
print(f"stationarity error: {agents.stationarity_error(game, model, mu):.4f}")
print(f"W1 to the equilibrium: {game.distance(mu, agents.solve(game).mean_field):.4f}")
