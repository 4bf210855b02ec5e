import click
from click.shell_completion import get_completion_class

from cacd_tools.cli import COMPLETION_VARIABLE


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script that makes a shell complete cacd's commands.

    \b
    bash:  eval "$(cacd completion bash)"
    zsh:   eval "$(cacd completion zsh)"
    fish:  cacd completion fish | source
    """
    completer = get_completion_class(shell)
    assert completer
    print(completer(context.find_root().command, {}, "cacd", COMPLETION_VARIABLE).source())
