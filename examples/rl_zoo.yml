# PPO with the symmetric policy for RL Zoo, at the default 0.5 N·m:
#
#   python -m rl_zoo3.train --algo ppo --env WeakDoublePendulum-v0 \
#       --gym-packages nnm_gym --conf-file examples/rl_zoo.yml
#
# RL Zoo steps single envs, so the training aids that wrap a vector env cannot be used here.
# The policy still has the swing-up features and the mirror symmetry.
WeakDoublePendulum-v0:
  policy: nnm_gym.training.SymmetricPPOPolicy
  policy_kwargs: >
    dict(features_extractor_kwargs=dict(torque_limit=0.5),
    net_arch=[128, 128], log_std_init=-0.5, activation_fn=nn.ReLU)
  n_timesteps: 2500000
  n_envs: 32
  n_steps: 512
  batch_size: 1024
  n_epochs: 3
  learning_rate: lin_0.001
  gamma: 0.993
  gae_lambda: 0.965
  normalize: "dict(norm_obs=False, norm_reward=True)"
