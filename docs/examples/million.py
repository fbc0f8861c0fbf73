import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits

import jaxga

images, labels = map(jnp.asarray, load_digits(return_X_y=True))
images = images / 8 - 1
last = nn.Dense(10, kernel_init=nn.initializers.zeros)
net = nn.Sequential([nn.Dense(1024), jnp.sign, nn.Dense(1024), jnp.sign, last])


def wrong_digits_beaten(weights, key):
    rows = jax.random.choice(key, 1400, (32,))
    scores = net.apply(weights, images[rows])
    return (scores < jnp.take_along_axis(scores, labels[rows, None], 1)).sum()


def accuracy(centre):  # On the images that the search never sees.
    return (net.apply(centre, images[1400:]).argmax(1) == labels[1400:]).mean()


space = jaxga.spaces.Around(net.init(jax.random.key(0), images[0]), scale=0.01)
problem = jaxga.problems.from_function(wrong_digits_beaten, space, noisy="shared")
es = jaxga.OpenES(128, optax.adam(0.0003), rank=1)
assert space.length > 1_000_000 and not es.formed_matrices(problem)

results = jaxga.run(es, problem, generations=201, measure={"accuracy": accuracy}, record_every=50)
assert results.accuracy[0, -1] > 0.7
