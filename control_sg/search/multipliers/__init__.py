"""The multiplier route: IQCs of the elements against the frequency response of the linear part."""
