"""The six live views."""

from pfdash.views.adaptive import AdaptiveView
from pfdash.views.base import View
from pfdash.views.cloud import CloudView
from pfdash.views.coalescence import CoalescenceView
from pfdash.views.genealogy import GenealogyView
from pfdash.views.state import StateView
from pfdash.views.weights import WeightsView


def make_views() -> list[View]:
    kinds = StateView, CloudView, WeightsView, GenealogyView, CoalescenceView, AdaptiveView
    return [kind() for kind in kinds]
