"""A Gymnasium environment: an agent makes a fleet follow a wanted reduction of its power.

Import this file to register "safepulse/Shed-v0". Run it to check the environment and to try two policies.
"""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.env_checker import check_env
from numpy.typing import NDArray

import safepulse

Vector = NDArray[np.float32]

MINUTES = 15
MOST_SHARE = 0.25  # of the homes, in one command


class ShedEnv(gymnasium.Env[Vector, Vector]):
    """A step is a minute. Powers are shares of the fleet's usual power.

    Observation: the reduction that is wanted next, the one on the meter, and the share of homes not yet used.
    Action: how many of those homes to send a pulse to, from 0 (none) to 1 (MOST_SHARE of the fleet).
    Reward: minus the size of the minute's error.
    """

    def __init__(self, devices: int = 5000) -> None:
        self.scenario = safepulse.load_scenario(
            {"duration": "1h", "step": "10s", "fleet": [{"devices": devices}]}
        )
        self.observation_space = gymnasium.spaces.Box(-1, 1, (3,))
        self.action_space = gymnasium.spaces.Box(0, 1, (1,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Vector, dict[str, Any]]:
        super().reset(seed=seed)
        # Gymnasium's generator picks the houses and the request, so a seed repeats its episode.
        self.fleet = safepulse.Fleet(self.scenario.replace(seed=int(self.np_random.integers(2**31))))
        self.wanted = np.linspace(0, self.np_random.uniform(0.1, 0.3), MINUTES + 1)
        self.usual_kw = self.fleet.advance("5min").mean()
        self.minute, self.reduction, self.used = 0, 0.0, 0.0
        return self._observe(), {}

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        share = min(MOST_SHARE * float(np.clip(action[0], 0, 1)), 1 - self.used)
        if share > 0.001:  # a busy home declines a second command, so each goes to a fresh cohort
            cohort = [self.used, self.used + share]
            self.fleet.send(protocol="sp3", direction="down", width="15min", cohort=cohort)
            self.used += share
        power_kw = self.fleet.advance("1min").mean()
        self.reduction = 1 - power_kw / self.usual_kw
        reward = -abs(float(self.reduction - self.wanted[self.minute]))
        self.minute += 1
        return self._observe(), reward, self.minute == MINUTES, False, {"power_kw": power_kw}

    def _observe(self) -> Vector:
        return np.array([self.wanted[self.minute], self.reduction, 1 - self.used], np.float32).clip(-1, 1)


gymnasium.register("safepulse/Shed-v0", entry_point=ShedEnv)


def play(env: gymnasium.Env[Vector, Vector], policy: Callable[[Vector], float]) -> float:
    """One episode's total reward."""
    (observation, _), total, is_over = env.reset(seed=1), 0.0, False
    while not is_over:
        observation, reward, is_over, _, _ = env.step(np.array([policy(observation)], np.float32))
        total += float(reward)
    return total


if __name__ == "__main__":
    env = gymnasium.make("safepulse/Shed-v0")
    check_env(env.unwrapped)
    idle_reward = play(env, lambda seen: 0)
    feedback_reward = play(env, lambda seen: np.clip((seen[0] - seen[1]) / MOST_SHARE, 0, 1))
    print(f"Total reward: {idle_reward:.2f} for doing nothing, {feedback_reward:.2f} for feedback.")
