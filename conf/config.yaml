defaults:
  - estimator: drm  # before the problem, which may choose another
  - problem: alm
  - measure: default
  - surrogate: auto
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

budget: 10000  # the most model calls to make, learning included; or inner paths, or points of a convex event
rtol: null  # stop earlier, once every 95% interval is within this share of its value
seed: null  # null draws one, and reports it
device: cpu
repeats: null  # run this many times, and report the error against the truth and against crude Monte Carlo
standalone_budget: null  # further calls for each of a model's parts, for its standalone capital

# With a radius, the answer is the worst case over input distributions within that Wasserstein distance.
worst_case:
  radius: null  # 0.05 is as far as shifting one input's mean by 0.05 standard deviations
  order: null  # 1, or by default 2
  max_move: null  # the furthest that an outcome may move, in standard deviations

# The head of report.html, as free text.
report:
  title: null
  currency: null  # labels the amounts, such as EUR; nothing is converted
  valuation_date: null
  loss: null  # what the loss is, in your own words

# How the model is run. null keeps what the model itself declares.
workers: null  # local processes
dask: null  # local, a scheduler's address, or a scheduler file
batch_size: null  # the most rows in one call of a vectorised model
store: null  # an SQLite file that keeps every call; the same command then goes on from it
model_version: null  # a label; a store refuses another one
fingerprint: null  # false lets a store take a model whose code has changed
recheck: null  # how many stored calls to repeat before a store is trusted
retries: null  # how often a failed call is tried again
on_failure: null  # raise, worst, best, or the loss that a failed call counts as

hydra:
  job:
    name: rareis
    chdir: false
  # With microseconds, so that runs started together do not share a folder.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S_%f}
  help:
    template: |
      rareis: the tail risk of a black-box loss, with a 95% interval, in few model calls.

      Usage: rareis [-m] [group=option ...] [key=value ...]

        rareis problem=workbook problem.workbook=model.xlsx problem.output_cell=Loss
            an Excel model, with its distributions on a sheet or in problem.inputs=inputs.yaml
        rareis problem=scenarios problem.scenarios=esg.csv budget=1000
            which 1,000 of your own scenarios to run, and what the full run would give
        rareis problem=portfolio problem.prices=prices.csv measure=expected_shortfall measure.level=0.975
            the one-day loss of a portfolio, from a table of closing prices
        rareis problem=claims problem.claims=claims.csv
            the loss of one year, from a dated list of claims
        rareis problem=file problem.model=my_model.py:model measure=exceedance measure.threshold=100
            your own rt.BlackBox or rt.Risk
        rareis problem=program problem.inputs=inputs.yaml 'problem.command=[./solver]' workers=8 store=calls.sqlite
            an external program, in parallel, with every call kept
        rareis problem=elsewhere problem.inputs=inputs.yaml budget=2000
            a model that runs elsewhere: scenarios out, losses back, as CSV
        rareis ... worst_case.radius=0.05
            how large the figures could be if the input distributions are a little off
        rareis ... -m measure.level=0.99,0.995 estimator=drm,crude seed=0,1,2
            a sweep over every combination
        rareis summarize multirun/...
            a sweep's table and plot
        rareis export calls.sqlite calls.csv
            every call of a store, as CSV

      Built-in examples:

        rareis
            VaR 99.5% and ES 99% of an insurer's asset-liability model
        rareis problem=life_insurer budget=200000
            a life insurer's solvency capital, by nested simulation
        rareis problem=bridge problem.deadline=0.2
            a convex rare event; problem=robust_bridge gives its worst case
        rareis problem=gap problem.target=1e-10
            the threshold at which a sequential test errs with this probability
        rareis -m experiment=table_1 repeats=50
            an experiment of Bettels and Weber

      Keys:

      measure        value_at_risk, expected_shortfall, exceedance, ...; by default, the first two
      budget         the most model calls to make, learning included; for a nested model,
                     inner paths; for a convex event, points
      rtol           stop earlier, once every 95% interval is within this share of its value
      seed           fixes the result; without it, one is drawn and reported
      device         where surrogates and sampling run: cpu, cuda, cuda:1, ...
      repeats        for alm and the six test models: run this many times, and report the RMSE;
                     for a convex event, the variance and efficiency ratios
      workers, dask  run the model in local processes, or on a Dask cluster
      store          a file that keeps every call, and from which the same command goes on
      on_failure     what a failed call counts as: raise, worst, best, or a loss
      standalone_budget
                     further calls for each part of the loss, for its standalone capital
      worst_case.radius
                     the worst case of any model's measure within this Wasserstein distance
      report.title   with report.currency, report.valuation_date and report.loss, the report's head
      measure.level  such as 0.99; or give measure.alpha, which is 1 - level

      Every option of each group, with the papers' examples and experiments:

      $APP_CONFIG_GROUPS
      Current values (add a group, as in `rareis problem=portfolio --help`, to see its keys):

      $CONFIG
      Each run writes result.json to a new folder under outputs/ or multirun/; hydra.run.dir=... and
      hydra.sweep.dir=... choose another. --hydra-help lists Hydra's own flags.
