"""The names under which a checkpoint knows the classes of a run's state.

A tag never changes once it is released, wherever its class goes.

- To add a class, add a line to ``LOCATIONS``. To move or rename one, change its location there.
- A field that is added with a default needs nothing more, nor does a new order of the fields.
- For any other change of the fields, add a function to ``MIGRATIONS``.
- If a method of ``solve`` can no longer go on from its state, move the tag to ``SUPERSEDED``.
"""

from collections.abc import Callable
from typing import Any

Fields = dict[str, Any]

# Each module is imported only when a file names one of its classes.
LOCATIONS = {
    # What every run holds
    "solve.Run": "jaxmoo.run.state:Run",
    "solve.Snapshot": "jaxmoo.run.report:Snapshot",
    "solve.Search": "jaxmoo.methods.base:Search",
    "solve.Verdict": "jaxmoo.methods.base:Verdict",
    "solve.Points": "jaxmoo.front.archive:Points",
    "sample.Run": "jaxmoo.methods.sampling.base:Run",
    "sweep.Tally": "jaxmoo.run.sweep.workers:Tally",
    "sweep.News": "jaxmoo.run.sweep.workers:_News",
    # The finished runs of a sweep
    "result.Result": "jaxmoo.front.result:Result",
    "result.Archive": "jaxmoo.front.result:Archive",
    "result.History": "jaxmoo.front.result:History",
    "result.EvaluationRecord": "jaxmoo.front.record:EvaluationRecord",
    "result.Violation": "jaxmoo.front.result:Violation",
    "result.GoalReport": "jaxmoo.front.goal_report:GoalReport",
    # Scalarizations
    "scalarization.WeightedSum": "jaxmoo.model.scalarizations:WeightedSum",
    "scalarization.Compromise": "jaxmoo.model.scalarizations:Compromise",
    "scalarization.Tchebycheff": "jaxmoo.model.scalarizations:Tchebycheff",
    "scalarization.Achievement": "jaxmoo.model.scalarizations:Achievement",
    "scalarization.GoalAttainment": "jaxmoo.model.scalarizations:GoalAttainment",
    "scalarization.EpsilonConstraint": "jaxmoo.model.scalarizations:EpsilonConstraint",
    "scalarization.Custom": "jaxmoo.model.scalarizations:Custom",
    # The front loop of SMC, the chains and the Gibbs models in solve
    "loop.Running": "jaxmoo.methods.decomposition.method:Running",
    "loop.Sizes": "jaxmoo.methods.decomposition.sizes:Sizes",
    "loop.Style": "jaxmoo.methods.decomposition.styles:Style",
    "loop.State": "jaxmoo.methods.decomposition.state:State",
    "loop.Population": "jaxmoo.methods.decomposition.state:Population",
    "loop.Control": "jaxmoo.methods.decomposition.state:Control",
    "loop.Elites": "jaxmoo.methods.decomposition.state:Elites",
    "loop.Frame": "jaxmoo.methods.decomposition.frame:Frame",
    "loop.Given": "jaxmoo.methods.decomposition.frame:Given",
    "loop.Rays": "jaxmoo.methods.decomposition.rays:Rays",
    "loop.Particles": "jaxmoo_kernels.annealing:Particles",
    "loop.Mating": "jaxmoo_kernels.moves:Mating",
    "annealing.Tuning": "jaxmoo.methods.annealing.kernel:Tuning",
    "smc.Walls": "jaxmoo_kernels.projection:Walls",
    "smc.Secants": "jaxmoo_kernels.projection:Secants",
    "chains.Costs": "jaxmoo.methods.sampling.kernel:Costs",
    "chains.Elimination": "jaxmoo.model.densities.elimination:Elimination",
    "gibbs.Observations": "jaxmoo.methods.gibbs.kernel:Observations",
    "gibbs.Model": "jaxmoo_kernels.frontier:Model",
    "solve.Superseded": "jaxmoo.methods.superseded:Superseded",
    # The default solve of a differentiable problem, and its local finish
    "pipeline.State": "jaxmoo.methods.pipeline.method:State",
    "pipeline.Stage": "jaxmoo.methods.pipeline.method:Stage",
    "pipeline.Optimality": "jaxmoo.methods.base:Optimality",
    "local.State": "jaxmoo.methods.local.state:State",
    "local.Phase": "jaxmoo.methods.local.state:Phase",
    "local.Cuts": "jaxmoo.methods.local.state:Cuts",
    "local.Wave": "jaxmoo.methods.local.waves:Wave",
    "local.Requests": "jaxmoo.methods.local.waves:Requests",
    "local.Subproblems": "jaxmoo.methods.local.subproblems:Subproblems",
    "local.Guesses": "jaxmoo.methods.local.iterates:Guesses",
    "local.Iterates": "jaxmoo.methods.local.iterates:Iterates",
    "local.Linearization": "jaxmoo.methods.local.model:Linearization",
    "local.Solutions": "jaxmoo.methods.local.solutions:Solutions",
    # Chains, and SMC in sample
    "chains.State": "jaxmoo.methods.sampling.chains:State",
    "particles.State": "jaxmoo.methods.sampling.particles:State",
    "particles.Group": "jaxmoo_kernels.sequential:Group",
    "metropolis.Point": "jaxmoo_kernels.metropolis:Point",
    "metropolis.Level": "jaxmoo_kernels.metropolis:Level",
    "metropolis.Fit": "jaxmoo_kernels.metropolis:Fit",
    "metropolis.Proposal": "jaxmoo_kernels.metropolis:Proposal",
    # The Gibbs models
    "gibbs.State": "jaxmoo.methods.gibbs.sampling:State",
    "gibbs.Chain": "jaxmoo.methods.gibbs.chains:Chain",
    "gibbs.Draw": "jaxmoo.methods.gibbs.chains:Draw",
    # GradientDescent
    "descent.Descent": "jaxmoo.methods.descent.state:Descent",
    "descent.Stage": "jaxmoo.methods.descent.state:Stage",
    "descent.Round": "jaxmoo.methods.descent.state:Round",
    "descent.Members": "jaxmoo.methods.descent.state:Members",
    "descent.Wave": "jaxmoo.methods.descent.state:Wave",
    "descent.Runs": "jaxmoo.methods.descent.programs:Runs",
    "descent.Box": "jaxmoo.methods.descent.coordinates:Box",
    "descent.Finishing": "jaxmoo.methods.descent.polished:Finishing",
    # Exact
    "exact.State": "jaxmoo.methods.exact.steps:State",
    "exact.Cuts": "jaxmoo.methods.exact.cuts:Cuts",
    "exact.Trials": "jaxmoo.methods.exact.limits:Trials",
    # The default solve of a black box
    "surrogate.Knowledge": "jaxmoo.methods.surrogate.state:Knowledge",
    "surrogate.Batch": "jaxmoo.methods.surrogate.state:Batch",
    "surrogate.Frame": "jaxmoo.methods.surrogate.frame:Frame",
    "surrogate.Record": "jaxmoo.methods.surrogate.moves:Record",
    "surrogate.Restart": "jaxmoo.methods.surrogate.restarts:Restart",
    "surrogate.Gaussian": "jaxmoo.methods.surrogate.cma:Gaussian",
    "surrogate.Scan": "jaxmoo.methods.surrogate.scans:Scan",
    # The default solve of a problem with discrete structure
    "discrete.State": "jaxmoo.methods.discrete.method:State",
    "discrete.ProofState": "jaxmoo.methods.discrete.proof:State",
    "discrete.EnumerationState": "jaxmoo.methods.discrete.enumeration:State",
    "discrete.SearchState": "jaxmoo.methods.discrete.search:State",
    "discrete.Tally": "jaxmoo.methods.discrete.search:Tally",
    "discrete.Walkers": "jaxmoo.methods.discrete.walkers:Walkers",
    "discrete.Neighbourhoods": "jaxmoo.methods.discrete.neighbourhoods:Neighbourhoods",
    "discrete.Bounds": "jaxmoo.methods.discrete.bounding:Bounds",
    "discrete.Regions": "jaxmoo.methods.discrete.gaps:Regions",
    "discrete.ParticleState": "jaxmoo.methods.discrete.handover:ParticleState",
    "discrete.FinishState": "jaxmoo.methods.discrete.handover:FinishState",
    "discrete.SwapState": "jaxmoo.methods.discrete.swaps:State",
    # The other methods
    "hype.State": "jaxmoo.methods.hype.method:State",
    "random_search.State": "jaxmoo.methods.random_search.method:State",
    "random_search.Strata": "jaxmoo.methods.random_search.sampling:Strata",
    "random_search.Grid": "jaxmoo.methods.random_search.sampling:Grid",
    "random_search.Logistic": "jaxmoo.methods.random_search.logistic:Logistic",
    "noisy.State": "jaxmoo.methods.noisy:State",
    "noisy.Fresh": "jaxmoo.methods.noisy:Fresh",
}

# By tag: a function from the saved fields, already unpacked, to today's. It meets the fields of
# every release, today's too, so it must look at what it is given.
MIGRATIONS: dict[str, Callable[[Fields], Fields]] = {}

# The states of engines that are gone, each with the field that held its points. A run goes on from
# those and from its archive. The other fields are never unpacked.
SUPERSEDED = {
    "smc.State": "particles",
    "chains.FrontState": "points",
    "gibbs.FrontState": "observations",
}

# Version 1 of the format named a class by the path that it had in jaxmoo 0.1.0. Never edit this.
VERSION_1_PATHS = {
    "jaxmoo.run.solve.Run": "solve.Run",
    "jaxmoo.run.report.Snapshot": "solve.Snapshot",
    "jaxmoo.methods.base.Search": "solve.Search",
    "jaxmoo.front.archive.Points": "solve.Points",
    "jaxmoo.methods.sampling.base.Run": "sample.Run",
    "jaxmoo.run.crew.Tally": "sweep.Tally",
    "jaxmoo.front.result.Result": "result.Result",
    "jaxmoo.front.result.Archive": "result.Archive",
    "jaxmoo.front.result.History": "result.History",
    "jaxmoo.front.result.Violation": "result.Violation",
    "jaxmoo.front.goal_report.GoalReport": "result.GoalReport",
    "jaxmoo.model.scalarizations.WeightedSum": "scalarization.WeightedSum",
    "jaxmoo.model.scalarizations.Compromise": "scalarization.Compromise",
    "jaxmoo.model.scalarizations.Tchebycheff": "scalarization.Tchebycheff",
    "jaxmoo.model.scalarizations.Achievement": "scalarization.Achievement",
    "jaxmoo.model.scalarizations.GoalAttainment": "scalarization.GoalAttainment",
    "jaxmoo.model.scalarizations.EpsilonConstraint": "scalarization.EpsilonConstraint",
    "jaxmoo.model.scalarizations.Custom": "scalarization.Custom",
    "jaxmoo.methods.smc.state.State": "smc.State",
    "jaxmoo.methods.smc.state.Phase": "smc.Phase",
    "jaxmoo.methods.smc.sizing.Sizes": "smc.Sizes",
    "jaxmoo.methods.smc.styles.Style": "smc.Style",
    "jaxmoo.methods.smc.rays.Layout": "smc.Layout",
    "jaxmoo.methods.smc.programs.Frame": "smc.Frame",
    "jaxmoo.methods.smc.programs.Aims": "smc.Aims",
    "jaxmoo.methods.smc.rounds.Tuning": "smc.Tuning",
    "jaxmoo_kernels.projection.Walls": "smc.Walls",
    "jaxmoo_kernels.projection.Secants": "smc.Secants",
    "jaxmoo.methods.sampling.chains.State": "chains.State",
    "jaxmoo.methods.sampling.tracing.State": "chains.FrontState",
    "jaxmoo.methods.sampling.particles.State": "particles.State",
    "jaxmoo_kernels.sequential.Group": "particles.Group",
    "jaxmoo_kernels.metropolis.Point": "metropolis.Point",
    "jaxmoo_kernels.metropolis.Level": "metropolis.Level",
    "jaxmoo_kernels.metropolis.Fit": "metropolis.Fit",
    "jaxmoo_kernels.metropolis.Proposal": "metropolis.Proposal",
    "jaxmoo.methods.gibbs.sampling.State": "gibbs.State",
    "jaxmoo.methods.gibbs.tracing.State": "gibbs.FrontState",
    "jaxmoo.methods.gibbs.chains.Chain": "gibbs.Chain",
    "jaxmoo.methods.gibbs.chains.Draw": "gibbs.Draw",
    "jaxmoo.methods.exact.steps.State": "exact.State",
    "jaxmoo.methods.exact.cuts.Cuts": "exact.Cuts",
    "jaxmoo.methods.exact.limits.Trials": "exact.Trials",
    "jaxmoo.methods.hype.method.State": "hype.State",
    "jaxmoo.methods.random_search.method.State": "random_search.State",
    "jaxmoo.methods.random_search.sampling.Strata": "random_search.Strata",
    "jaxmoo.methods.random_search.sampling.Grid": "random_search.Grid",
    "jaxmoo.methods.random_search.logistic.Logistic": "random_search.Logistic",
    "jaxmoo.methods.noisy.State": "noisy.State",
    "jaxmoo.methods.noisy.Fresh": "noisy.Fresh",
}
