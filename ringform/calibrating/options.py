import click

sim_option = click.option(
    "--sim", is_flag=True, help="Calibrate the simulated robot, which has the errors of [sim]. Nothing moves."
)
