package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"scardgw/internal/cli/display"
	"scardgw/internal/cli/remote"
	"scardgw/internal/cli/script"
)

// stepFlags are the flags that send and run share.
type stepFlags struct {
	*clientFlags
	policy remote.Policy
}

func addStepFlags(cmd *cobra.Command) *stepFlags {
	s := &stepFlags{clientFlags: addClientFlags(cmd)}
	cmd.Flags().BoolVar(&s.policy.Raw, "raw", false, "send exactly what is given: do not check Lc, fetch a response or correct Le")
	cmd.Flags().BoolVar(&s.policy.StopOnError, "stop-on-error", false, "stop at the first status word that is not a success")
	return s
}

// wantArgs words a wrong number of arguments as what to type.
func wantArgs(check cobra.PositionalArgs, message string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if check(cmd, args) != nil {
			return errors.New(message)
		}
		return nil
	}
}

func (s *stepFlags) checks() script.Checks {
	if s.policy.Raw {
		return script.Lax
	}
	return script.Strict
}

// run prints each result as it comes, or all of them as JSON at the end.
func (s *stepFlags) run(cmd *cobra.Command, steps []script.Step) error {
	out, results := cmd.OutOrStdout(), []display.ResultJSON{}
	err := s.withCard(cmd.Context(), func(ctx context.Context, session *remote.Session) error {
		return session.Run(ctx, steps, s.policy, func(r remote.Result) error {
			if !s.json {
				return display.Result(out, r)
			}
			results = append(results, display.NewResultJSON(r))
			return nil
		})
	})
	if !s.json {
		return err
	}
	printErr := printJSON(out, struct {
		Results []display.ResultJSON `json:"results"`
		Error   *failureJSON         `json:"error,omitempty"`
	}{results, newFailureJSON(err)})
	if err != nil && printErr == nil {
		return printedError{err}
	}
	return errors.Join(err, printErr)
}
