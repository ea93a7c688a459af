from nnm_gym.controllers.layers.catch import design_catch


def design_catches(pendulum, limits, dt):
    return design_catch(pendulum, limits[0], dt)
