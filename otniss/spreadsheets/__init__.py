"""Reading and writing CSV files, Excel workbooks and data frames."""
