"""`unmetered="pseudo"` on a stream: guesses from the latest readings, and from all before them."""

import numpy as np
import pandas as pd

from fourwire.arrays import Floats
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings
from fourwire.options import Options
from fourwire.pseudo.filling import appended, leg_rows
from fourwire.pseudo.learning import Guesser
from fourwire.pseudo.unmetered import guess_notes


class StreamGuesses:
    """For what the plan leaves open. `channels` are the plan's, and then those of the guesses."""

    def __init__(self, network: Network, plan: Readings, options: Options) -> None:
        self._network = network
        self._guesser = Guesser(network, plan, is_balanced=options.balance_sigma_kw is not None)
        guesses = self._guesser(*np.ones((2, 1, len(plan))))
        self._is_guessed = {kind: guess.is_needed[0] for kind, guess in guesses.items()}
        self.channels = appended(plan, leg_rows(network, pd.Index([None]), guesses))

    @property
    def notes(self) -> list[str]:
        return guess_notes(self._network, self._guesser, self._is_guessed)

    def __call__(self, latest: Floats, learn: bool) -> Floats:
        """Values and sigmas of the guesses, in SI units, from those of the plan's channels."""
        if learn:
            self._guesser.learn(*latest[:, None])
        guesses = self._guesser(*latest[:, None])
        kilo = [np.vstack(guesses[kind][:2])[:, legs] for kind, legs in self._is_guessed.items()]
        return np.asarray(1e3 * np.hstack(kilo))
