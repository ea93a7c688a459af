# The trials of search.py. The keys are the fields of nnm_gym.training.tuning.Tuning, and:
# `algorithm`, `limit` in N·m, `reward`, `like` (a trial to take the other settings from), and
# `after` (a trial whose networks it goes on from).
ppo-1: {algorithm: ppo, limit: 0.5, steps: 8000000, hold: 5, horizon: 2, episode: 1, gae_lambda: 0.8, rollout: 16, log_std: -1.0}
ppo-2: {like: ppo-1, compress: true}

sac-1: {algorithm: sac, limit: 0.5, steps: 3000000, num_envs: 512, batch_size: 512, hold: 6, horizon: 2, episode: 1, learning_rate: 0.003, critic: [96, 96, 96], return_steps: 3, entropy: 0.0005, polyak: 0.1, buffer: 100000}

curriculum-1: {algorithm: ppo, limit: 0.3, steps: 14000000, first_limit: 0.19, upright: 0.15, anywhere: 0.4, mirror: true, bound_penalty: 0.1, hold: 5, horizon: 2.3, gae_lambda: 0.8, rollout: 16}
curriculum-2: {like: curriculum-1, critic: [64, 64, 64], actor: [64, 64, 64]}
sac-2: {like: sac-1, steps: 5000000, horizon: 1.2, return_steps: 2, value_scale: 20}
curriculum-3: {like: curriculum-2, after: curriculum-2, limit: 0.2, steps: 12000000, ramp: 0.3, anywhere: 0.05, upright: 0.1}
curriculum-4: {like: curriculum-3, gae_lambda: 0.9, rollout: 32, batch_size: 2048, epochs: 2, log_std: -1.4}
ppo-3: {like: ppo-1, critic: [64, 64, 64]}
ppo-4: {like: ppo-1, steps: 12000000, hold: 4, horizon: 2.5, episode: 0.5, gae_lambda: 0.85, critic: [64, 64, 64], actor: [64, 64, 64]}
sac-3: {like: sac-1, steps: 8000000, num_envs: 1024, hold: 5, return_steps: 4, entropy: 0.001, buffer: 200000}
curriculum-5: {like: curriculum-2, anywhere: 0.05, upright: 0.1}
curriculum-6: {like: curriculum-3, after: curriculum-3, limit: 0.1, steps: 20000000, ramp: 0.6, learning_rate: 0.002, compress: true}
ppo-5: {like: ppo-3, steps: 14000000, horizon: 3, episode: 0.5, bound_penalty: 0.1, log_std: -0.9}
curriculum-7: {like: curriculum-5, anywhere: 0.15, fold_speed: 0.5}
sac-tqc: {like: sac-3, algorithm: tqc}
sac-4: {like: sac-3, steps: 18000000, cooling: 2, buffer: 400000}
ppo-6: {like: ppo-5, limit: 0.3, steps: 16000000, hold: 8, horizon: 2.3, log_std: -0.6, compress: true}
ppo-7: {like: ppo-6, steps: 38000000}
ppo-8: {like: ppo-6, steps: 50000000, hold: 6, horizon: 2, episode: 1, log_std_drop: 0.9, learning_rate: 0.002}
ppo-9: {like: ppo-8, limit: 0.1, horizon: 1.1}
ppo-10: {like: ppo-9, steps: 100000000, horizon: 1.5, log_std: -0.9, log_std_drop: 0.7}
ppo-11: {like: ppo-10, after: ppo-10, steps: 60000000, log_std: -1.1, log_std_drop: 0.5}

sparse-1: {like: curriculum-7, reward: sparse, limit: 4, steps: 4000000, first_limit: 0}
sparse-2: {like: sparse-1, steps: 6000000, upright: 0.7, anywhere: 0.2, spread: 4, hold: 3, horizon: 1.5, episode: 0.25}
sparse-3: {like: sparse-2, hold: 2, horizon: 1, log_std: -0.7, compress: true}
sparse-4: {like: sparse-3, hold: 3, horizon: 1.5, log_std: -0.9}
sparse-5: {like: sparse-4, after: sparse-4, limit: 2, first_limit: 0.19, ramp: 0.4, upright: 0.4, anywhere: 0.3, episode: 0.5}
sparse-6: {like: sparse-5, after: sparse-5, limit: 1, steps: 8000000}
sparse-7: {like: sparse-6, after: sparse-6, limit: 0.5, steps: 12000000, horizon: 2.3}
sparse-8: {like: sparse-7, after: sparse-7, limit: 0.2, steps: 30000000, ramp: 0.6, upright: 0.2, learning_rate: 0.002}
