package fault

import "context"

type withdrawalKey struct{}

// WithWithdrawal lets a slot ask whether a command is still due. The end of
// a context cannot say that, because it would also break off a running command.
func WithWithdrawal(ctx context.Context, isWithdrawn func() bool) context.Context {
	return context.WithValue(ctx, withdrawalKey{}, isWithdrawn)
}

// IsWithdrawn reports whether a command that has had to wait must not start.
func IsWithdrawn(ctx context.Context) bool {
	isWithdrawn, ok := ctx.Value(withdrawalKey{}).(func() bool)
	return ok && isWithdrawn()
}
