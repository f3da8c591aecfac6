import jax
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
# The tests are small, so nearly all of their time would go to optimising machine code.
jax.config.update("jax_disable_most_optimizations", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
