"""From a mixture's components to the clusters that users see."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from mixzoo.data.chunks import join
from mixzoo.data.labels import UNLABELLED
from mixzoo.data.rows import Rows
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.inference.predictive import log_joint, map_for_prediction
from mixzoo.inference.sweep import logits
from mixzoo.models.hmrf import FieldModel
from mixzoo.search.constants import LOW_LABEL_SHARE, MAJORITY
from mixzoo.search.result import Clustering, label_rows, one_hot_clusters


def assign_clusters(by_label: np.ndarray, sizes: np.ndarray, started_for: Sequence[int] = ()) -> np.ndarray:
    """Each component's cluster, shape (components,).

    ``by_label`` is (1 + classes, components): the unlabelled rows that each component holds, then each class's.
    A component belongs to the class of most of its labelled rows. One with none is in a new cluster, and an
    empty one joins the largest. New clusters are numbered after the classes, by size.

    ``started_for`` has the clusters that the first components were started for. One that was started for a new
    class stays new despite a stray labelled row, and one started for a known class stays in it without any.
    """
    n_classes, clusters = len(by_label) - 1, np.full(len(sizes), -1)
    if n_classes:
        clusters = np.where(by_label[1:].sum(0) >= MAJORITY, by_label[1:].argmax(0), -1)
    # A component that was started for nothing is a hidden class of its own.
    hidden = np.arange(len(sizes)) + max(started_for, default=0) + 1
    for component, cluster in enumerate(started_for):
        if cluster >= n_classes:
            clusters[component], hidden[component] = -1, cluster
        elif clusters[component] < 0:
            clusters[component] = cluster
    order = np.argsort(-sizes, kind="stable")
    totals = np.bincount(hidden, sizes * (clusters < 0))
    for number, group in enumerate(np.argsort(-totals, kind="stable")):
        if totals[group] >= MAJORITY or (group == hidden[order[0]] and clusters[order[0]] < 0):
            clusters[(hidden == group) & (clusters < 0)] = n_classes + number
    return np.where(clusters < 0, clusters[order[0]], clusters)


def joined_clusters(clusters: np.ndarray, leaders: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Without labels: each component takes the cluster of its leader, and the clusters are numbered by size again."""
    of_old = np.arange(clusters.max() + 1)
    # Empty components lead themselves, and share the largest cluster without a say in it.
    held = sizes >= MAJORITY
    of_old[clusters[held]] = clusters[leaders[held]]
    joined = np.unique(of_old[clusters], return_inverse=True)[1]
    return np.argsort(np.argsort(-np.bincount(joined, sizes), kind="stable"))[joined]


def count_labels_in_field(guide: MixtureGuide, sizes: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """For a random field: the first argument of `assign_clusters`, and each row's most probable component.

    The field draws a class's labelled rows into one component even where the class fills several. So a
    component also counts the labelled rows that it would hold without the field, unless they are too few for
    its size.
    """
    rows = guide.model.rows

    def count(chunk: Rows) -> tuple[np.ndarray, np.ndarray]:
        with_field = logits(guide, chunk).softmax(-1)
        without_field = log_joint(guide, sizes, chunk).softmax(-1)
        by_label = np.eye(rows.n_classes + 1)[chunk.labels + 1].T
        return by_label @ np.stack([with_field, without_field]), with_field.argmax(1).numpy()

    counts, components = zip(*map_for_prediction(count, guide, rows), strict=True)
    with_field, without_field = np.sum(counts, 0)
    expected = (rows.labels >= 0).mean() * without_field.sum(0)
    enough = without_field[1:].sum(0) >= LOW_LABEL_SHARE * expected
    return with_field + without_field * enough, np.concatenate(components)


def describe_rows(guide: MixtureGuide, sizes: Tensor, component_cluster: np.ndarray) -> Clustering:
    """The clustering of the guide's own rows. A labelled row is wholly in its class."""
    rows, weights = guide.model.rows, guide.mean_weights(sizes)
    if guide.model.flat:
        row_weights = guide.model.row_weights
        sizes = weights * (len(rows) if row_weights is None else row_weights.sum())
    ownership = one_hot_clusters(component_cluster, rows.n_classes)

    def membership_of(chunk: Rows) -> np.ndarray:
        if isinstance(guide.supervision, FieldModel):
            # Its links bear on the training rows, labelled or not.
            shares = logits(guide, chunk).softmax(-1)
        else:
            shares = log_joint(guide, sizes, chunk).softmax(-1)
        by_cluster, labelled = shares.numpy() @ ownership, chunk.labels != UNLABELLED
        by_cluster[labelled] = np.eye(ownership.shape[1])[chunk.labels[labelled]]
        return by_cluster

    membership = join(map_for_prediction(membership_of, guide, rows), rows)
    return Clustering(
        component_cluster, weights.numpy(), sizes.numpy(), membership, label_rows(membership, rows)
    )
