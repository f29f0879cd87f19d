"""Small networks for `Learned`. They start as the identity, take any M, and treat members alike."""

from torch_letf.networks.convolutional import Convolutional
from torch_letf.networks.designs import pretrained
from torch_letf.networks.perceptron import Perceptron

__all__ = ["Convolutional", "Perceptron", "pretrained"]
