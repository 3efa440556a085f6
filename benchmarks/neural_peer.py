"""BayesFlow on its JAX back end, trained on a table of our simulations."""

import os
import warnings

import numpy as np

EPOCHS = int(os.environ.get("BAYESFLOW_EPOCHS", 30))


def posteriors(model, table, datasets, count):
    """A coupling flow, behind the summary network that BayesFlow offers for the data's kind."""
    os.environ["KERAS_BACKEND"] = "jax"
    import bayesflow as bf

    name, shape = getattr(model.simulator, "__name__", ""), np.shape(datasets[0])
    if name in ("iid_normal", "g_and_k"):
        summary, shape = bf.networks.DeepSet(), (*shape, 1)
    elif name in ("ma2", "ar1"):
        summary, shape = bf.networks.TimeSeriesNetwork(), (*shape, 1)
    elif name == "field":
        summary, shape = bf.networks.ConvolutionalNetwork(), (*shape, 1)
    else:
        summary, shape = None, (table.summaries.shape[1],)
    workflow = bf.BasicWorkflow(
        inference_network=bf.networks.CouplingFlow(),
        summary_network=summary,
        inference_variables=["theta"],
        **{"summary_variables" if summary else "inference_conditions": ["x"]},
        standardize="all",
    )
    data = {"theta": table.particles, "x": table.summaries.reshape(-1, *shape)}
    held = len(table.summaries) // 10
    history = workflow.fit_offline(
        {key: value[held:] for key, value in data.items()},
        epochs=EPOCHS,
        batch_size=128,
        validation_data={key: value[:held] for key, value in data.items()},
        verbose=0,
    )
    losses = history.history["val_loss"]
    if (fall := min(losses[: -max(EPOCHS // 4, 1)]) - min(losses)) > 0.02:
        warnings.warn(
            f"BayesFlow had not converged: its last quarter gained {fall:.2f} nats", stacklevel=1
        )
    conditions = {"x": np.reshape(datasets, (-1, *shape)).astype(np.float32)}
    return list(workflow.sample(conditions=conditions, num_samples=count)["theta"])
